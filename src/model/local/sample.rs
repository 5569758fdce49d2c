//! One finished reply.

#[derive(Debug, PartialEq)]
pub struct Sample {
    /// Without the token that ends a turn.
    pub tokens: Vec<u32>,
    pub text: String,
}
