//! Picks the values of dotted fields out of JSON, as a JavaScript server would read them.
//!
//! The fields make a tree of keys, so that a key of the body costs one lookup.

use std::collections::BTreeMap;

use super::json::{Invalid, Kind, Reader, Visitor};
use crate::base::text::{MAX_FIELD_BYTES, fold_case};

/// No longer key is a field in another letter case, in which `k` alone can take three bytes.
const MAX_KEY_BYTES: usize = 4 * MAX_FIELD_BYTES;
/// A merge takes it for an object's parent.
const PROTO: &str = "__proto__";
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

#[derive(Debug, PartialEq)]
pub struct Picked {
    /// Of two, the last.
    pub found: Found,
    /// Another server might read another key for it, or for something on the way.
    pub has_twin: bool,
    /// The envelope turns it, or something on the way, into another type.
    pub is_retyped: bool,
}

pub struct Picker<'a> {
    reader: Reader,
    tree: Tree<'a>,
    /// Each field's node.
    fields: Vec<usize>,
    /// Whether it has had any input.
    fed: Result<bool, Invalid>,
}

struct Tree<'a> {
    nodes: Vec<Node<'a>>,
    envelope: Envelope,
    room: usize,
    /// The node of the object that the reader is in.
    open: usize,
    next: Next,
    /// Whether an entry starts with a type, as those of `meta` do.
    is_tagged: bool,
    /// How many keys have led to a node.
    clock: usize,
}

#[derive(Default)]
struct Node<'a> {
    parent: usize,
    key: &'a str,
    children: BTreeMap<&'a str, usize>,
    /// How often each child's key came in any letter case, where that may not matter.
    alike: BTreeMap<String, usize>,
    /// How often its key came, and when it last did.
    count: usize,
    seen_at: usize,
    found: Found,
    is_no_object: bool,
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

impl<'a> Picker<'a> {
    /// A text or number of more than `room` bytes is [`Found::Opaque`].
    pub fn new(fields: &'a [impl AsRef<str>], envelope: Envelope, room: usize) -> Self {
        let mut tree = Tree {
            nodes: vec![Node::default()],
            envelope,
            room,
            open: ROOT,
            next: Next::Node(ROOT),
            is_tagged: false,
            clock: 0,
        };
        let start = match envelope {
            Envelope::Rpc => tree.grow(ROOT, "json"),
            Envelope::None => ROOT,
        };
        let keys = fields.iter().map(|field| field.as_ref().split('.'));
        let fields = keys.map(|keys| keys.fold(start, |parent, key| tree.grow(parent, key)));
        Self {
            reader: Reader::default(),
            fields: fields.collect(),
            tree,
            fed: Ok(false),
        }
    }

    pub fn feed(&mut self, piece: &[u8]) {
        if let Ok(any) = self.fed {
            let fed = self.reader.feed(piece, &mut self.tree);
            self.fed = fed.map(|()| any || !piece.is_empty());
        }
    }

    /// One for each field, in their order. No input at all has every field absent.
    pub fn finish(mut self) -> Result<Vec<Picked>, Invalid> {
        if self.fed? {
            self.reader.finish(&mut self.tree)?;
        }
        Ok(self.fields.iter().map(|at| self.tree.pick(*at)).collect())
    }
}

impl<'a> Tree<'a> {
    fn grow(&mut self, parent: usize, key: &'a str) -> usize {
        let new = self.nodes.len();
        let child = *self.nodes[parent].children.entry(key).or_insert(new);
        if self.envelope == Envelope::None {
            self.nodes[parent].alike.insert(fold_case(key), 0);
        }
        self.nodes.resize_with(new.max(child + 1), Node::default);
        (self.nodes[child].parent, self.nodes[child].key) = (parent, key);
        child
    }

    /// From the field up to the root, since what is wrong further up is what counts.
    fn pick(&self, mut at: usize) -> Picked {
        let mut picked = Picked {
            found: self.nodes[at].found.clone(),
            has_twin: false,
            is_retyped: self.nodes[at].leads_entry,
        };
        while at != ROOT {
            let node = &self.nodes[at];
            let parent = &self.nodes[node.parent];
            if parent.is_no_object {
                picked.found = Found::Blocked;
            } else if node.seen_at <= parent.seen_at {
                picked.found = Found::Absent;
            }
            picked.has_twin |= node.count > 1
                || (parent.has_proto && node.key != PROTO)
                || parent.alike.get(&fold_case(node.key)) > Some(&node.count);
            picked.is_retyped |= node.ends_entry;
            at = node.parent;
        }
        picked
    }

    /// Where an entry goes by `key`.
    fn follow(&mut self, at: Option<usize>, key: Option<&str>) -> Option<usize> {
        let node = &mut self.nodes[at?];
        node.leads_entry = true;
        node.children.get(key?).copied()
    }
}

impl Visitor for Tree<'_> {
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
                self.clock += 1;
                self.nodes[child].count += 1;
                self.nodes[child].seen_at = self.clock;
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
                self.nodes[at].is_no_object = kind != Kind::Object;
                self.nodes[at].found = match (kind, text) {
                    (Kind::Text, Some(text)) => Found::Text(text.into()),
                    (Kind::Number, Some(text)) => Found::Number(text.into()),
                    (Kind::Boolean, Some(text)) => Found::Boolean(text == "true"),
                    _ => Found::Opaque,
                };
                if kind == Kind::Object {
                    self.open = at;
                }
                return kind == Kind::Object;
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
            _ => return self.open = self.nodes[self.open].parent,
        }
        self.next = Next::Entry;
    }
}
