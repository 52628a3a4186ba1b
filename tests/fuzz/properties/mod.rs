//! What must hold of each parser for any input. `tests/fuzz/run` searches for an input that breaks
//! it, and `cargo test` tries those in `tests/fuzz/seeds`.

mod body;
mod chunks;
mod grant;
mod jwt;
mod leaks;
mod path;
mod rule;
mod settings;
mod text;

/// Panics if the input shows a fault.
pub type Property = fn(&[u8]);

pub const TARGETS: &[(&str, Property)] = &[
    ("body", body::check),
    ("chunks", chunks::check),
    ("grant", grant::check),
    ("jwt", jwt::check),
    ("path", path::check),
    ("rule", rule::check),
    ("settings", settings::check),
    ("text", text::check),
];

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::TARGETS;

    #[test]
    fn every_target_has_seeds_and_holds_for_them() {
        let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/seeds");
        assert_eq!(fs::read_dir(&seeds).unwrap().count(), TARGETS.len());
        for (name, property) in TARGETS {
            for seed in fs::read_dir(seeds.join(name)).unwrap() {
                let path = seed.unwrap().path();
                println!("{}", path.display());
                property(&fs::read(path).unwrap());
            }
        }
    }
}
