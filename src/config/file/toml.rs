//! Reads TOML.

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::lexer::TokenKind::{Dot, LeftCurlyBracket, LeftSquareBracket};

use super::tree::{Node, Shape, Table};
use crate::config::place::Position;

/// Each takes the parser a kilobyte.
const MAX_TABLES: usize = 2000;

/// An error names the line and never quotes it, since it may hold a credential.
pub fn parse(text: &str) -> Result<Table, String> {
    let tokens = toml_parser::Source::new(text)
        .lex()
        .map(|token| token.kind());
    let tables = tokens.filter(|kind| matches!(kind, Dot | LeftCurlyBracket | LeftSquareBracket));
    if tables.count() > MAX_TABLES {
        return Err(format!("it has over {MAX_TABLES} tables and lists"));
    }
    let line_ends = text.match_indices('\n').map(|(at, _)| at + 1);
    let line_starts = [0].into_iter().chain(line_ends).collect();
    let file = File { text, line_starts };
    let root = DeTable::parse(text).map_err(|error| {
        let at = file.position(error.span().unwrap_or_default().start);
        format!("{at}, {}", error.message())
    })?;
    Ok(file.table(root.get_ref()))
}

struct File<'a> {
    text: &'a str,
    line_starts: Vec<usize>,
}

impl File<'_> {
    fn position(&self, offset: usize) -> Position {
        let line = self.line_starts.partition_point(|start| *start <= offset);
        Position(line, offset - self.line_starts[line - 1] + 1)
    }

    fn table(&self, table: &DeTable<'_>) -> Table {
        let fields = table.iter().map(|(key, value)| {
            let node = Node(self.position(key.span().start), self.shape(value));
            (key.get_ref().to_string(), node)
        });
        fields.collect()
    }

    fn shape(&self, value: &Spanned<DeValue<'_>>) -> Shape {
        let item = |item: &Spanned<_>| Node(self.position(item.span().start), self.shape(item));
        match value.get_ref() {
            DeValue::String(text) => Shape::Quoted(text.to_string()),
            DeValue::Array(items) => Shape::List(items.iter().map(item).collect()),
            DeValue::Table(table) => Shape::Table(self.table(table)),
            _ => Shape::Bare(self.text[value.span()].to_owned()),
        }
    }
}
