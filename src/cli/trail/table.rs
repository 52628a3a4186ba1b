//! Lines as a table. It is printed while the trail is still being written, so columns widen.

use super::line::{Event, Fields, Line};
use crate::cli::output::{print, try_print, word};
use crate::rules::body::Found;

/// One long value does not widen every row after it.
const MAX_COLUMN: usize = 80;

#[derive(Default)]
pub struct Table {
    /// Of each column but the last, once the heading is printed.
    widths: Option<[usize; 4]>,
}

impl Table {
    pub fn is_empty(&self) -> bool {
        self.widths.is_none()
    }

    /// `outcome` must be fit to print. Returns whether anyone still reads.
    pub fn add(&mut self, line: &Line, outcome: &str) -> bool {
        let mut subject = word(line.subject.as_deref());
        if line.subject_verified == Some(false) {
            subject += "(unverified)";
        }
        let time = line.time.format("%FT%T").to_string();
        let cells = [&*time, &subject, &label(line), &what(line)];
        let is_first = self.is_empty();
        let widths = self.widths.get_or_insert([19, 10, 12, 50]);
        for (width, cell) in widths.iter_mut().zip(cells) {
            let own = Some(cell.chars().count()).filter(|own| *own <= MAX_COLUMN);
            *width = own.unwrap_or(0).max(*width);
        }
        let row = |cells: [&str; 4]| {
            let cells = cells.into_iter().zip(*widths);
            String::from_iter(cells.map(|(cell, width)| format!("{cell:<width$}  ")))
        };
        if is_first {
            print(row(["TIME (UTC)", "SUBJECT", "LABEL", "CALL"]) + "OUTCOME");
        }
        try_print(row(cells) + outcome)
    }
}

/// A sub-agent's own label, or else its grant's id, follows the root's label.
pub fn label(line: &Line) -> String {
    let root = word(line.label.as_deref());
    let own = line.child_label.as_deref().or(line.grant_id.as_deref());
    match line.parent_grant_id {
        Some(_) => format!("{root} > {}", word(own)),
        None => root,
    }
}

fn what(line: &Line) -> String {
    let Some((method, path)) = line.call() else {
        return match line.event {
            Event::Grant => {
                let parent = line.parent_grant_id.as_deref();
                let parent = parent.map(|id| format!(" of {}", word(Some(id))));
                let id = word(line.grant_id.as_deref());
                format!("grant {id}{}", parent.unwrap_or_default())
            }
            Event::Policy => "policy".to_owned(),
            Event::Probe => "probe".to_owned(),
            Event::Lost => "trail".to_owned(),
            _ => word(line.path.as_deref()),
        };
    };
    let call = match path.strip_prefix("/api/rpc/") {
        _ if line.websocket => format!("WS {}", word(Some(path))),
        Some(procedure) if method == "POST" => word(Some(&procedure.replace('/', "."))),
        _ => format!("{} {}", word(Some(method)), word(Some(path))),
    };
    call + &fields(line.arguments.as_ref())
}

/// Each as ` name=value`.
pub fn fields(values: Option<&Fields>) -> String {
    let pairs = values.into_iter().flatten().map(|(name, value)| {
        let value = match value {
            Found::Text(text) | Found::Number(text) => word(Some(text)),
            Found::Boolean(flag) => flag.to_string(),
            _ => "?".to_owned(),
        };
        format!(" {}={value}", word(Some(name)))
    });
    pairs.collect()
}
