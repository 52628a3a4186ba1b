//! Black-box tests: the real binary, over real sockets, between stand-ins on loopback.

mod admin;
mod audit;
#[cfg(target_os = "linux")]
mod buffers;
mod client_auth;
mod differential;
mod discovery;
mod doctor;
mod egress;
mod encodings;
mod exchange;
mod exec;
mod forwarding;
mod grants;
mod guard;
mod http2;
#[cfg(target_os = "linux")]
mod hung_files;
mod jwt_fetch;
mod jwt_file;
mod leaks;
mod limits;
mod listeners;
mod mcp;
mod policy;
mod refusals;
mod renewal;
mod replay;
mod roots;
mod settings;
mod shapes;
mod shares;
mod shutdown;
mod slots;
mod sources;
mod status;
mod stored;
mod streaming;
mod support;
mod surroundings;
mod tasks;
mod tls;
mod traces;
mod upgrades;
mod upstream_faults;
mod users;
