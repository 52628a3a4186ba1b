"""What the image's archive holds. Run by ./image, which builds it."""

import json
import os
import ssl
import tarfile

import pytest

from kit import attempt, run

BINARY = "usr/local/bin/swirls-proxy"
ROOTS = "etc/ssl/certs/ca-certificates.crt"


def unpack(path):
    """The image's config, and each entry of its layers with its content."""
    with tarfile.open(path) as archive:
        (manifest,) = json.load(archive.extractfile("manifest.json"))
        entries = {}
        for name in manifest["Layers"]:
            with tarfile.open(fileobj=archive.extractfile(name)) as layer:
                for entry in layer:
                    content = layer.extractfile(entry).read() if entry.isfile() else b""
                    entries[entry.name] = entry, content
        return json.load(archive.extractfile(manifest["Config"]))["config"], entries


@pytest.fixture(scope="module")
def image():
    return unpack(os.environ["SWIRLS_IMAGE_ARCHIVE"])


@pytest.fixture(scope="module")
def binary(image, tmp_path_factory):
    path = tmp_path_factory.mktemp("image") / "swirls-proxy"
    path.write_bytes(image[1][BINARY][1])
    path.chmod(0o755)
    return path


def test_it_is_under_17_mb_unpacked(image):
    size = sum(entry.size for entry, _ in image[1].values())
    print(f"image: {size / 1e6:.1f} MB unpacked")
    assert size < 17e6


def test_it_holds_the_binary_and_roots_and_no_shell(image):
    assert {name for name, (entry, _) in image[1].items() if not entry.isdir()} == {BINARY, ROOTS}


def test_it_runs_as_a_numeric_user_who_is_not_root(image):
    assert image[0]["User"] == "65532:65532"
    assert image[0]["Entrypoint"] == [f"/{BINARY}"]


def test_any_user_can_read_it_and_only_root_can_change_it(image):
    for name, (entry, _) in image[1].items():
        others = 0o4 if name == ROOTS else 0o5
        assert (name, entry.uid, entry.mode & 0o7027) == (name, 0, others)


def test_the_roots_are_certificates(image):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=image[1][ROOTS][1].decode())
    assert context.cert_store_stats()["x509_ca"] > 50


def test_the_binary_is_static(binary):
    headers = run("readelf", "--program-headers", binary)
    assert "LOAD" in headers
    assert "INTERP" not in headers


def test_the_binary_has_doctor_but_no_sandbox(binary):
    assert attempt(binary, "doctor", "--help").returncode == 0
    assert attempt(binary, "sandbox", "--help").returncode != 0


def test_the_source_stage_packs_a_given_binary_as_the_prebuilt_stage_does(image):
    """Nothing is compiled: ./image gives that stage the binary, and a cargo that does nothing."""

    def summary(config, entries):
        return config, {name: (entry.mode, hash(data)) for name, (entry, data) in entries.items()}

    assert summary(*unpack(os.environ["SWIRLS_SOURCE_ARCHIVE"])) == summary(*image)
