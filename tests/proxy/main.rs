//! Black-box tests: the real binary, over real sockets, between stand-ins on loopback.

mod support;
