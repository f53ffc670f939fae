//! Numerical kernels for event histories. Nothing here knows of Python.
//!
//! Every kernel borrows its input, and gives the same bits at any number of threads.

pub mod cox;
mod elementary;
pub mod error;
pub mod flows;
pub mod glm;
pub mod grid;
pub mod interrupt;
pub mod intervals;
pub mod life_table;
pub mod linearise;
pub mod matrix;
pub mod newton;
pub mod parallel;
pub mod piecewise;
pub mod prevalent;
mod quadrature;
pub mod rates;
pub mod resample;
pub mod risk;
pub mod simulate;
pub mod timeline;
pub mod totals;

pub use error::{Error, Result};
