//! The App's key pair, made when the tests run so that no private key is ever committed.

use std::sync::LazyLock;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::KeyPair as _;
use base64::prelude::{BASE64_STANDARD, Engine};
use jsonwebtoken::DecodingKey;

/// What PKCS #8 puts before the PKCS #1 form of a 2048-bit key, which is the form GitHub issues.
const PKCS8_HEADER_BYTES: usize = 26;

pub static APP_KEY: LazyLock<Key> = LazyLock::new(Key::generate);

pub struct Key {
    pub private_pem: String,
    pub public: DecodingKey,
}

impl Key {
    pub fn generate() -> Self {
        let pair = KeyPair::generate(KeySize::Rsa2048).unwrap();
        let pkcs8 = pair.as_der().unwrap();
        let lines: String = pkcs8.as_ref()[PKCS8_HEADER_BYTES..]
            .chunks(48)
            .map(|line| BASE64_STANDARD.encode(line) + "\n")
            .collect();
        let label = "RSA PRIVATE KEY";
        Self {
            private_pem: format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n"),
            public: DecodingKey::from_rsa_der(pair.public_key().as_ref()),
        }
    }
}
