//! The operator's layers: loaded from the settings and from files, and followed as those change.

mod folders;
mod layer;
mod live;
mod reload;
mod sources;
mod stop;

pub use folders::read_file;
pub use layer::Loaded;
pub use live::{LivePolicy, Policy};
pub use reload::Reloader;
pub use sources::Sources;
