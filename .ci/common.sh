# shellcheck shell=bash disable=SC2034
# Sourced by .ci/run and by each step. A Mac's bash is 3.2, so nothing here may need a later one.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
target=${CARGO_TARGET_DIR:-target}
tools=${SWIRLS_TEST_TOOLS:-target/tools}
[[ $target == /* ]] || target=$PWD/$target
[[ $tools == /* ]] || tools=$PWD/$tools
built=$target/ci
# Some build machines bring a script that starts a one-node cluster without Docker.
machine_cluster=$PWD/../shared/cluster/cluster

# Nothing may come to need cmake, even where it is installed.
export CMAKE=false PYTHONDONTWRITEBYTECODE=1
if [[ -n ${CI:-} ]]; then export CARGO_INCREMENTAL=0; fi

die() {
  echo "$*" >&2
  exit 1
}

has_machine_cluster() { [[ -x $machine_cluster && $EUID == 0 ]]; }

# Sets $SWIRLS_TEST_BINARY and $static_binary. They are built, unless SWIRLS_BINARIES names a folder
# that the build step has filled.
use_binaries() {
  [[ -n ${SWIRLS_BINARIES:-} ]] || .ci/steps/build
  local folder
  folder=$(cd "${SWIRLS_BINARIES:-$built}" && pwd)
  export SWIRLS_TEST_BINARY=$folder/swirls-proxy
  static_binary=$folder/swirls-proxy-static
}

# Installs packages into a folder of their own, once, and puts it on PATH.
use() { # conda|pypi|debian FOLDER PACKAGE...
  local folder=$tools/$2
  if [[ ! -f $folder.installed || $(<"$folder.installed") != "$*" ]]; then
    echo "installing ${*:3} into $folder" >&2
    rm -rf "$folder"
    mkdir -p "$tools"
    if [[ $1 == conda ]]; then
      command -v micromamba >/dev/null ||
        die "micromamba is missing, and installs this step's tools. Put it on PATH: https://mamba.readthedocs.io"
      micromamba create --quiet --yes --prefix "$folder" --channel conda-forge "${@:3}"
    elif [[ $1 == debian ]]; then
      unpack_debian "$folder" "${@:3}"
    else
      python3 -m venv "$folder"
      "$folder/bin/pip" install --quiet --disable-pip-version-check "${@:3}"
    fi
    echo "$*" >"$folder.installed"
  fi
  PATH=$folder/bin:$folder/usr/bin:$PATH
}

# Unpacking needs no root and starts no service.
unpack_debian() ( # FOLDER PACKAGE...
  mkdir "$1"
  cd "$1" || exit
  apt-cache show "${@:2}" >/dev/null 2>&1 || apt-get -qq -o DPkg::Lock::Timeout=600 update
  apt-get -qq -o APT::Sandbox::User="$(id -un)" download "${@:2}"
  for package in *.deb; do dpkg --extract "$package" . && rm "$package"; done
)

use_checkers() { use conda checkers actionlint=1.7 cargo-deny=0.19 lychee=0.23 shellcheck=0.11; }

use_python_checkers() {
  use pypi python-checkers 'cyclonedx-python-lib[json-validation]==11.*' 'mypy==2.5.*' 'pytest==9.*' \
    'pyyaml==6.*' 'ruff==0.17.*' 'zizmor==1.32.*'
}

# Sets $valkey to the server's program.
use_valkey() {
  use conda valkey valkey-server=9
  valkey=$tools/valkey/bin/valkey-server
}

# Sets $scratch to a folder outside the checkout, which goes when the step ends.
use_scratch() {
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
}

# For a step that changes a lock file.
enter_copy_of_checkout() {
  use_scratch
  git ls-files -z | tar -c --null -T - -f - | tar -x -C "$scratch" -f -
  cd "$scratch" || exit
}
