//! HTTP/1.1, HTTP/2, dialling and roots. It knows no rule and no caller.

pub mod http1;
pub mod net;
pub mod upstream;
