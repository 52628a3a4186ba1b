//! Picks the values of dotted fields out of JSON, as a JavaScript server would read them.
//!
//! The fields make a tree of keys, so that a key of the body costs one lookup.

use std::collections::BTreeMap;

use super::json::{Invalid, Kind, Reader, Visitor};
use crate::base::text::{MAX_FIELD_BYTES, fold_case};
use crate::rules::field::{self, EACH};

/// For all fields together, in a request and in a reply.
pub const MAX_ITEMS: usize = 10_000;
const MAX_ITEMS_OF_A_REPLY: usize = 100_000;
/// No longer key is a field in another letter case, in which `k` alone can take three bytes.
const MAX_KEY_BYTES: usize = 4 * MAX_FIELD_BYTES;
/// A merge takes it for an object's parent.
const PROTO: &str = "__proto__";
/// About what a node's two maps take once they have a key.
const MAPS_BYTES: usize = 640;
const ROOT: usize = 0;
/// The root's first child, which is `json` in an RPC.
const INPUT: usize = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Envelope {
    /// Fields start at the top of the JSON, and a server may not mind letter case.
    None,
    /// oRPC's: fields start under `json`, and `meta` and `maps` can change their types.
    Rpc,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Found {
    /// An object on the way lacks the key.
    #[default]
    Absent,
    /// Something on the way is not an object.
    Blocked,
    Text(String),
    /// As it was written.
    Number(String),
    Boolean(bool),
    /// Null, a list, an object, or a value too long to keep.
    Opaque,
}

impl Found {
    /// That of a string or a number.
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Text(text) | Self::Number(text) => Some(text),
            _ => None,
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Picked {
    /// One, or one for each item if the field goes into a list that has any. Of two keys, the last.
    pub found: Vec<Found>,
    /// Another server might read another key for it, or for something on the way.
    pub has_twin: bool,
    /// The envelope turns it, or something on the way, into another type.
    pub is_retyped: bool,
}

pub struct Picker {
    reader: Reader,
    tree: Tree,
    /// Whether it has had any input.
    fed: Result<bool, Invalid>,
}

struct Tree {
    nodes: Vec<Node>,
    fields: Vec<Field>,
    envelope: Envelope,
    room: usize,
    /// The node of the object or list that the reader is in.
    open: usize,
    next: Next,
    /// Whether an entry starts with a type, as those of `meta` do.
    is_tagged: bool,
    /// How many values have come to a node.
    clock: usize,
    /// How many more values may be taken from lists.
    items_left: Option<usize>,
}

struct Field {
    node: usize,
    found: Vec<Found>,
    /// When the last of those was taken.
    taken_at: Option<usize>,
}

#[derive(Default)]
struct Node {
    parent: usize,
    key: Box<str>,
    children: BTreeMap<Box<str>, usize>,
    /// The node of its items, if a field goes into them.
    each: Option<usize>,
    /// For such a node, those fields.
    fields: Vec<usize>,
    /// How often each child's key came in any letter case, where that may not matter.
    alike: BTreeMap<String, usize>,
    /// How often its key came, and when its value last did.
    count: usize,
    seen_at: usize,
    found: Found,
    kind: Option<Kind>,
    came_twice: bool,
    has_proto: bool,
    /// Whether an entry of `meta` or `maps` ends here, and whether one goes on from here.
    ends_entry: bool,
    leads_entry: bool,
}

/// What the next value is.
#[derive(Clone, Copy)]
enum Next {
    Node(usize),
    Other,
    /// `meta` or `maps`: a list of entries, each a list of the keys that lead to a value.
    Entries,
    Entry,
    Tag,
    /// With the node that the entry has led to.
    Key(Option<usize>),
}

impl Picker {
    /// A text or number of more than `room` bytes is [`Found::Opaque`]. Only a request's picker,
    /// which has all of its body at hand, has room for any.
    pub fn new(fields: &[impl AsRef<str>], envelope: Envelope, room: usize) -> Self {
        let mut tree = Tree {
            nodes: vec![Node::default()],
            fields: Vec::with_capacity(fields.len()),
            envelope,
            room,
            open: ROOT,
            next: Next::Node(ROOT),
            is_tagged: false,
            clock: 0,
            items_left: Some(if room == usize::MAX {
                MAX_ITEMS
            } else {
                MAX_ITEMS_OF_A_REPLY
            }),
        };
        let start = match envelope {
            Envelope::Rpc => tree.grow(ROOT, "json"),
            Envelope::None => ROOT,
        };
        for field in fields {
            let node =
                field::steps(field.as_ref()).fold(start, |parent, key| tree.grow(parent, key));
            tree.fields.push(Field {
                node,
                found: Vec::new(),
                taken_at: None,
            });
        }
        Self {
            reader: Reader::default(),
            tree,
            fed: Ok(false),
        }
    }

    pub fn feed(&mut self, piece: &[u8]) {
        if let Ok(any) = self.fed {
            let fed = self.reader.feed(piece, &mut self.tree);
            let counted = self.tree.items_left.ok_or(Invalid::TooManyItems);
            self.fed = fed.and(counted).map(|_| any || !piece.is_empty());
        }
    }

    /// Lets go of all but each field's last `count` items, and gives the bytes that it then holds.
    pub fn keep_last(&mut self, count: usize) -> usize {
        let bytes = |found: &Found| size_of::<Found>() + found.text().map_or(0, str::len);
        let kept = self.tree.fields.iter_mut().flat_map(|Field { found, .. }| {
            found.drain(..found.len().saturating_sub(count));
            found.iter().map(bytes)
        });
        // Those at the top are the same for any fields.
        let nested = self.tree.nodes.iter().skip(INPUT + 1);
        let maps = nested.filter(|node| !node.children.is_empty()).count();
        kept.sum::<usize>() + size_of_val(&*self.tree.nodes) + maps * MAPS_BYTES
    }

    /// One for each field, in their order. No input at all has every field absent.
    pub fn finish(mut self) -> Result<Vec<Picked>, Invalid> {
        if self.fed? {
            self.reader.finish(&mut self.tree)?;
        }
        let fields = std::mem::take(&mut self.tree.fields).into_iter();
        Ok(fields.map(|field| self.tree.pick(field)).collect())
    }
}

impl Tree {
    fn grow(&mut self, parent: usize, key: &str) -> usize {
        let (new, node) = (self.nodes.len(), &mut self.nodes[parent]);
        let child = match key {
            EACH => *node.each.get_or_insert(new),
            _ => *node.children.entry(key.into()).or_insert(new),
        };
        if self.envelope == Envelope::None && key != EACH {
            node.alike.insert(fold_case(key), 0);
        }
        if child == new {
            let key = key.into();
            self.nodes.push(Node {
                parent,
                key,
                ..Node::default()
            });
        }
        if key == EACH {
            self.nodes[child].fields.push(self.fields.len());
        }
        child
    }

    /// From `at` up to `top`, which is left out: each node with its parent.
    fn way(&self, at: usize, top: usize) -> impl Iterator<Item = (&Node, &Node)> {
        let way = std::iter::successors(Some(at), |at| Some(self.nodes[*at].parent));
        let way = way
            .take_while(move |at| *at != top)
            .map(|at| &self.nodes[at]);
        way.map(|node| (node, &self.nodes[node.parent]))
    }

    /// What `at` holds within the latest value of `top`. What is wrong further up is what counts.
    fn found(&self, at: usize, top: usize) -> Found {
        let wrong = self.way(at, top).filter_map(|(node, parent)| {
            let needed = match &*node.key {
                EACH => Kind::List,
                _ => Kind::Object,
            };
            match parent.kind {
                Some(kind) if kind != needed => Some(Found::Blocked),
                _ => (node.seen_at <= parent.seen_at).then_some(Found::Absent),
            }
        });
        wrong.last().unwrap_or_else(|| self.nodes[at].found.clone())
    }

    fn pick(&self, field: Field) -> Picked {
        let (node, mut found) = (field.node, field.found);
        if found.is_empty() {
            found.push(self.found(node, ROOT));
        }
        let has_twin = |(node, parent): (&Node, &Node)| {
            node.came_twice
                || (parent.has_proto && &*node.key != PROTO)
                || (!parent.alike.is_empty()
                    && parent.alike.get(&fold_case(&node.key)) > Some(&node.count))
        };
        Picked {
            found,
            has_twin: self.way(node, ROOT).any(has_twin),
            is_retyped: self.nodes[node].leads_entry
                || self.way(node, ROOT).any(|(node, _)| node.ends_entry),
        }
    }

    /// A value has ended. If it was an item, each field takes what no list within it has given.
    fn end(&mut self, at: usize) {
        for index in 0..self.nodes[at].fields.len() {
            let field = self.nodes[at].fields[index];
            if self.items_left.is_some()
                && self.fields[field].taken_at < Some(self.nodes[at].seen_at)
            {
                let found = self.found(self.fields[field].node, at);
                self.fields[field].found.push(found);
                self.fields[field].taken_at = Some(self.clock);
                self.items_left = self.items_left.and_then(|left| left.checked_sub(1));
            }
        }
        self.next = match self.items_left {
            Some(_) => Next::Node(at),
            None => Next::Other,
        };
    }

    /// Where an entry goes by `key`.
    fn follow(&mut self, at: Option<usize>, key: Option<&str>) -> Option<usize> {
        let node = &mut self.nodes[at?];
        let child = key.and_then(|key| node.children.get(key).copied());
        node.leads_entry = true;
        // It can't go both ways.
        node.ends_entry |= child.is_some() && node.each.is_some();
        node.each.or(child)
    }
}

impl Visitor for Tree {
    fn room(&self, is_key: bool) -> usize {
        match self.next {
            _ if is_key => MAX_KEY_BYTES,
            Next::Node(_) => self.room,
            Next::Key(_) => MAX_FIELD_BYTES,
            _ => 0,
        }
    }

    fn key(&mut self, key: Option<&str>) {
        let (key, object) = (key.unwrap_or_default(), &mut self.nodes[self.open]);
        object.has_proto |= key == PROTO;
        if self.envelope == Envelope::None
            && let Some(count) = object.alike.get_mut(&fold_case(key))
        {
            *count += 1;
        }
        let is_envelope = self.envelope == Envelope::Rpc && self.open == ROOT;
        self.next = match object.children.get(key) {
            Some(&child) => {
                self.nodes[child].count += 1;
                self.nodes[child].came_twice |=
                    self.nodes[child].seen_at > self.nodes[self.open].seen_at;
                Next::Node(child)
            }
            None if is_envelope && matches!(key, "meta" | "maps") => {
                self.is_tagged = key == "meta";
                Next::Entries
            }
            None => Next::Other,
        };
    }

    fn value(&mut self, kind: Kind, text: Option<&str>) -> bool {
        let is_index = || text.is_some_and(|text| text.bytes().all(|c| c.is_ascii_digit()));
        self.next = match (self.next, kind) {
            (Next::Node(at), _) => {
                self.clock += 1;
                (self.nodes[at].kind, self.nodes[at].seen_at) = (Some(kind), self.clock);
                self.nodes[at].found = match (kind, text) {
                    (Kind::Text, Some(text)) => Found::Text(text.into()),
                    (Kind::Number, Some(text)) => Found::Number(text.into()),
                    (Kind::Boolean, Some(text)) => Found::Boolean(text == "true"),
                    _ => Found::Opaque,
                };
                match (kind, self.nodes[at].each) {
                    (Kind::Object, _) => self.open = at,
                    (Kind::List, Some(each)) => (self.open, self.next) = (at, Next::Node(each)),
                    _ => {
                        self.end(at);
                        return false;
                    }
                }
                return true;
            }
            (Next::Other, _) | (Next::Entries, Kind::Null) => return false,
            (Next::Entries, Kind::List) => Next::Entry,
            (Next::Entry, Kind::List) if self.is_tagged => Next::Tag,
            (Next::Entry, Kind::List) | (Next::Tag, Kind::Number | Kind::Text) => {
                Next::Key(Some(INPUT))
            }
            (Next::Key(at), Kind::Text) => Next::Key(self.follow(at, text)),
            (Next::Key(at), Kind::Number) if is_index() => Next::Key(self.follow(at, text)),
            // JavaScript makes a key of anything, such as `["workflowId"]`.
            _ => {
                self.nodes[INPUT].ends_entry = true;
                return false;
            }
        };
        true
    }

    fn close(&mut self) {
        match self.next {
            Next::Tag => self.nodes[INPUT].ends_entry = true,
            Next::Key(Some(at)) => self.nodes[at].ends_entry = true,
            Next::Key(None) => {}
            Next::Entry => return self.next = Next::Other,
            _ => {
                let closed = self.open;
                self.open = self.nodes[closed].parent;
                return self.end(closed);
            }
        }
        self.next = Next::Entry;
    }
}
