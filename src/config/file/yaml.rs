//! Reads YAML, and so JSON.

use std::collections::BTreeMap;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, ScanError, StrInput};

use super::tree::{Node, Shape, Table};
use crate::base::text::quote;
use crate::config::place::Position;

const MAX_DEPTH: usize = 16;
/// A few aliases can stand for gigabytes.
const MAX_COPIED_BYTES: usize = 256 * 1024;

pub fn parse(text: &str) -> Result<Table, String> {
    let mut reader = Reader {
        events: Parser::new_from_str(text),
        anchors: BTreeMap::new(),
        copied: 0,
    };
    let mut root = Table::new();
    while let Some(Node(at, document)) = reader.node(0)? {
        match document {
            Shape::Bare(word) if matches!(&*word, "" | "~") => {}
            Shape::Table(table) if root.is_empty() => root = table,
            _ => return Err(format!("{at}, it must be one map of `key: value` lines")),
        }
    }
    Ok(root)
}

struct Reader<'a> {
    events: Parser<'a, StrInput<'a>>,
    anchors: BTreeMap<usize, Shape>,
    copied: usize,
}

impl Reader<'_> {
    /// `None` where the list, the map or the file ends.
    fn node(&mut self, depth: usize) -> Result<Option<Node>, String> {
        let position = |mark: &Marker| Position(mark.line(), mark.col() + 1);
        let describe = |error: ScanError| format!("{}, {}", position(error.marker()), error.info());
        let is_frame = |next: &Result<_, _>| {
            use Event::{DocumentEnd, DocumentStart, StreamStart};
            matches!(next, Ok((StreamStart | DocumentStart(_) | DocumentEnd, _)))
        };
        let next = self.events.find(|next| !is_frame(next));
        let Some((event, span)) = next.transpose().map_err(describe)? else {
            return Ok(None);
        };
        let at = position(&span.start);
        let is_alias = matches!(event, Event::Alias(_));
        let (shape, anchor) = match event {
            _ if depth > MAX_DEPTH => return Err(format!("{at}, it is nested too deep")),
            Event::Alias(anchor) => match self.anchors.get(&anchor) {
                Some(shape) => (shape.clone(), 0),
                None => return Err(format!("{at}, an alias is inside what it stands for")),
            },
            Event::Scalar(word, ScalarStyle::Plain, anchor, _) => {
                (Shape::Bare(word.into()), anchor)
            }
            Event::Scalar(text, _, anchor, _) => (Shape::Quoted(text.into()), anchor),
            Event::SequenceStart(anchor, _) => {
                let items = std::iter::from_fn(|| self.node(depth + 1).transpose());
                (Shape::List(items.collect::<Result<_, _>>()?), anchor)
            }
            Event::MappingStart(anchor, _) => (Shape::Table(self.table(depth + 1)?), anchor),
            _ => return Ok(None),
        };
        if is_alias || anchor != 0 {
            self.copied += bytes(&shape);
            if self.copied > MAX_COPIED_BYTES {
                return Err(format!(
                    "{at}, its anchors and aliases stand for more than the limit of 256 KiB"
                ));
            }
            self.anchors.insert(anchor, shape.clone());
        }
        Ok(Some(Node(at, shape)))
    }

    fn table(&mut self, depth: usize) -> Result<Table, String> {
        let mut table = Table::new();
        while let Some(Node(at, key)) = self.node(depth)? {
            let (Shape::Bare(key) | Shape::Quoted(key), Some(value)) = (key, self.node(depth)?)
            else {
                return Err(format!("{at}, a key must be text"));
            };
            if table.insert(key.clone(), Node(at, value.1)).is_some() {
                return Err(format!("{at}, {} is set twice", quote(&key)));
            }
        }
        Ok(table)
    }
}

fn bytes(shape: &Shape) -> usize {
    let held = match shape {
        Shape::Bare(text) | Shape::Quoted(text) => text.len(),
        Shape::List(items) => items.iter().map(|item| bytes(&item.1)).sum(),
        Shape::Table(all) => all.iter().map(|(key, to)| key.len() + bytes(&to.1)).sum(),
    };
    size_of::<Node>() + held
}
