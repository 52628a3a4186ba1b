//! What a file says, in either format. A value stays text: as a number, the id `1.10` would be `1.1`.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::config::place::Position;

pub type Table = BTreeMap<String, Node>;

/// A key's value has the key's position.
#[derive(Clone)]
pub struct Node(pub Position, pub Shape);

#[derive(Clone)]
pub enum Shape {
    Quoted(String),
    Bare(String),
    List(Vec<Node>),
    Table(Table),
}

impl Shape {
    /// With `has_types`, a bare word that JSON takes for a number or a boolean becomes one.
    pub fn into_json(self, has_types: bool) -> Value {
        let inner = |node: Node| node.1.into_json(has_types);
        match self {
            Self::Bare(word) if matches!(&*word, "" | "~" | "null" | "Null" | "NULL") => {
                Value::Null
            }
            Self::Bare(word) if has_types => word.to_lowercase().parse().unwrap_or(word.into()),
            Self::Bare(text) | Self::Quoted(text) => text.into(),
            Self::List(items) => items.into_iter().map(inner).collect(),
            Self::Table(table) => (table.into_iter())
                .map(|(key, node)| (key, inner(node)))
                .collect(),
        }
    }
}
