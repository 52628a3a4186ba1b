//! HTTP/2 to the upstream. Under this module, `World::start` gives an upstream that offers it.

mod again;
mod connections;
mod frames;
mod resends;
mod token_endpoint;
mod troubles;
mod windows;
