//! Logs, metrics and traces.

mod crowding;
pub mod logs;
mod metrics;
mod traces;

use std::sync::Arc;

pub use crowding::{Crowding, HeldBack};
pub use metrics::Metrics;
pub use traces::{Span, Tracer, trace_id};

use crate::audit::Audit;

/// Where calls and exchanges are recorded.
#[derive(Clone, Default)]
pub struct Recorders {
    pub metrics: Arc<Metrics>,
    pub audit: Option<Audit>,
    pub tracer: Option<Tracer>,
}
