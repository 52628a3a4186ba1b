//! Black-box tests: the real binary, over real sockets, between stand-ins on loopback.

mod admin;
mod differential;
mod discovery;
mod egress;
mod exchange;
mod forwarding;
mod guard;
mod jwt_fetch;
mod jwt_file;
mod leaks;
mod limits;
mod listeners;
mod renewal;
mod replay;
mod shutdown;
mod streaming;
mod support;
mod surroundings;
mod tls;
mod upstream_faults;
