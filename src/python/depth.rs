//! Refuses source whose tree would be deep enough to overflow the stack of whatever walks it.

use ruff_python_ast::token::TokenKind;
use ruff_python_parser::Mode;
use ruff_python_parser::lexer::lex;

/// Python itself stops at 200 brackets, but takes longer chains of operators.
pub const MAX_DEPTH: usize = 1000;
/// For a thread that reads untrusted source. A thread's usual 2 MiB leave too little to spare.
pub const STACK_BYTES: usize = 64 << 20;

/// What is open between one pair of brackets.
#[derive(Clone, Copy, Default)]
struct Level {
    /// Operators in the item that is being read.
    chain: usize,
    /// Lambdas and one-line blocks, which a comma does not end.
    lasting: usize,
}

/// From the tokens alone, since even dropping such a tree would overflow. It errs on the deep side.
pub fn is_too_deep(source: &str) -> bool {
    if source.len() <= MAX_DEPTH {
        return false;
    }
    let mut lexer = lex(source, Mode::Module);
    let (mut outer, mut level) = (Vec::<(Level, usize)>::new(), Level::default());
    let (mut indentation, mut around) = (0usize, 0);
    loop {
        match lexer.next_token() {
            TokenKind::EndOfFile => return false,
            TokenKind::Indent => indentation += 1,
            TokenKind::Dedent => indentation = indentation.saturating_sub(1),
            TokenKind::Newline => level = Level::default(),
            TokenKind::Comma | TokenKind::Semi => level.chain = 0,
            TokenKind::Lambda => level.lasting += 1,
            TokenKind::Colon if outer.is_empty() => level.lasting += 1,
            TokenKind::Lpar | TokenKind::Lsqb | TokenKind::Lbrace => {
                level.chain += 1;
                outer.push((level, around));
                (around, level) = (around + level.chain + level.lasting, Level::default());
            }
            TokenKind::Rpar | TokenKind::Rsqb | TokenKind::Rbrace => {
                (level, around) = outer.pop().unwrap_or((level, around))
            }
            // These make one wide node, however many there are.
            TokenKind::And | TokenKind::Or | TokenKind::EqEqual => {}
            token if token.is_operator() || token.is_keyword() => level.chain += 1,
            _ => {}
        }
        if indentation + around + level.chain + level.lasting > MAX_DEPTH {
            return true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_to_nest_counts_and_width_does_not() {
        for link in [
            "(",
            "[1, ",
            "-",
            "not ",
            "1 + ",
            "a.",
            "f()",
            "a[0]",
            "lambda a, b: ",
            "1 if a else ",
            "await ",
            "f'{",
            "for a, b in c: ",
        ] {
            assert!(is_too_deep(&link.repeat(2 * MAX_DEPTH)), "{link}");
            assert!(
                !is_too_deep(&format!(
                    "# {}\n{}",
                    "-".repeat(MAX_DEPTH),
                    link.repeat(200)
                )),
                "{link}"
            );
        }
        for item in ["(1, -2), ", "'a' ", "a == 1 or ", "x = f(1)\n"] {
            assert!(!is_too_deep(&item.repeat(5 * MAX_DEPTH)), "{item}");
        }
    }
}
