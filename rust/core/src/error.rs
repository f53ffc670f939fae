//! The ways in which a kernel can fail.

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The input cannot be used as it stands.
    #[error("{0}")]
    Input(String),
    /// The input is well formed, but the computation has no answer.
    #[error("{0}")]
    Fit(String),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Refuses arrays that should have one element a row and do not.
pub fn same_lengths(rows: usize, lengths: impl IntoIterator<Item = usize>) -> Result<()> {
    match lengths.into_iter().find(|&length| length != rows) {
        Some(length) => Err(Error::Input(format!("an array has {length} values where {rows} are needed"))),
        None => Ok(()),
    }
}
