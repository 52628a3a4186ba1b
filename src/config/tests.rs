use proptest::sample::select;

use std::time::Duration;

use super::forms::duration;
use super::*;

/// Variables that name no address outside this machine, changed by `settings`.
pub fn inputs(settings: &[(&str, &str)]) -> Inputs {
    let local = [
        ("upstream.url", "http://127.0.0.1:1"),
        ("exchange.issuer", "http://127.0.0.1:1"),
        ("users.mode", "required"),
        ("users.issuers", "*"),
    ];
    let named = |(key, value): &(&str, &str)| (super::catalog::variable(key), value.to_string());
    Inputs {
        variables: local.iter().chain(settings).map(named).collect(),
        ..Inputs::default()
    }
}

pub fn load(settings: &[(&str, &str)]) -> Result<Config, ConfigError> {
    super::load(&inputs(settings))
}

fn names() -> Vec<String> {
    let keys = catalog().keys.into_iter();
    keys.map(|key| key.name).collect()
}

#[test]
fn any_value_is_taken_or_refused_with_its_key() {
    let value = r#"[-0-9a-z:/\[\]{}",. ]{1,12}|[0-9]{1,25}[smhy]?|(nan|inf|1e400)|\PC{1,8}"#;
    crate::base::testing::check((select(names()), value), |(key, value)| {
        if let Err(error) = load(&[(&key, &value)]) {
            assert!(error.0.contains(&key), "{error}");
        }
    });
}

#[test]
fn a_value_of_the_wrong_shape_is_refused_with_its_key_and_not_repeated() {
    let folder = tempfile::tempdir().unwrap();
    let inputs = Inputs {
        config_files: vec![folder.path().join("a.yaml")],
        ..Inputs::default()
    };
    // A body may have any shape.
    for key in names().into_iter().filter(|key| key != "source.body") {
        for value in ["[[hunter2]]", "{a: {b: hunter2}}"] {
            std::fs::write(&inputs.config_files[0], format!("{key}: {value}")).unwrap();
            let error = super::load(&inputs).err().unwrap().0;
            assert!(error.starts_with(&format!("{key}, set in")), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}

#[test]
fn one_wrong_letter_in_a_key_is_refused_and_the_right_key_named() {
    let nested = names().into_iter().filter(|name| name.contains('.'));
    crate::base::testing::check(
        (select(nested.collect::<Vec<_>>()), 0..40usize),
        |(key, at)| {
            let mut typo = key.clone();
            typo.insert(at % key.len(), 'q');
            let error = load(&[(&typo, "x")]).err().unwrap();
            assert!(error.0.contains(&format!("Did you mean {key} ")), "{error}");
        },
    );
}

#[test]
fn durations_mean_the_same_in_every_spelling() {
    crate::base::testing::check(0..5000u64, |minutes| {
        let seconds = minutes * 60;
        let spellings = [
            format!("{seconds}"),
            format!("{seconds}.0"),
            format!("{seconds}s"),
            format!("{minutes}M"),
            format!("{}h {}m", minutes / 60, minutes % 60),
        ];
        for spelling in spellings {
            assert_eq!(duration(&spelling), Ok(Duration::from_secs(seconds)));
        }
    });
}

#[test]
fn an_address_reads_back_as_it_prints() {
    crate::base::testing::check(
        proptest::prelude::any::<(std::net::IpAddr, u16)>(),
        |(ip, port)| {
            let path = format!("/run/{ip}.sock").into();
            for listen in [
                Listen::Ip((ip, port).into()),
                Listen::Localhost(port),
                Listen::Unix(path),
            ] {
                assert_eq!(Listen::try_from(listen.to_string()), Ok(listen));
            }
        },
    );
}

#[test]
fn a_list_means_the_same_as_json_or_with_separators() {
    crate::base::testing::check(
        proptest::collection::vec("[a-z][a-z:/.]{0,9}", 1..5),
        |items| {
            let json = serde_json::to_string(&items).unwrap();
            for spelling in [json, items.join(", "), items.join("\n") + "\n"] {
                assert_eq!(
                    load(&[("users.issuers", &spelling)])
                        .unwrap()
                        .settings
                        .users
                        .issuers,
                    items
                );
            }
        },
    );
}

#[test]
fn the_manual_lists_every_setting_with_its_default_and_no_other() {
    let mut documented: Vec<(&str, &str)> = include_str!("../../docs/settings.md")
        .split("## ")
        .filter(|section| section.starts_with("Every setting"))
        .flat_map(str::lines)
        .filter_map(|row| row.strip_prefix("| `")?.split_once("` |"))
        .map(|(name, rest)| {
            (
                name,
                rest.split('|').next().unwrap().trim_matches([' ', '`']),
            )
        })
        .collect();
    let catalog = catalog();
    let keys = catalog.keys.iter();
    let mut known: Vec<_> = keys.map(|key| (&*key.name, &*key.default)).collect();
    documented.sort();
    known.sort();
    assert_eq!(documented, known);
}
