//! Finds paths in tokens that have no known grammar, such as a macro's arguments.

use proc_macro2::{Spacing, TokenStream, TokenTree};

use super::modules::SourcePath;

/// A run of identifiers that `::` joins.
pub struct TokenPath {
    pub path: SourcePath,
    /// Whether `use` or `extern crate` is before it, or `::` after it, as in `name::{a, b}`. Even a
    /// single identifier is then no variable.
    pub is_import: bool,
}

/// Every such run in `stream`, at any depth, except the names of fields and methods after a dot.
pub fn paths(stream: TokenStream) -> Vec<TokenPath> {
    let tokens: Vec<_> = stream.into_iter().collect();
    let mut found = Vec::new();
    let mut next = 0;
    while let Some(token) = tokens.get(next) {
        let before = &tokens[..next];
        next += 1;
        match token {
            TokenTree::Group(group) => found.extend(paths(group.stream())),
            TokenTree::Ident(first) if !ends_with_dot(before) => {
                let mut segments = vec![first.to_string()];
                while starts_with_separator(&tokens[next..])
                    && let Some(TokenTree::Ident(segment)) = tokens.get(next + 2)
                {
                    segments.push(segment.to_string());
                    next += 3;
                }
                let follows_keyword = matches!(
                    before.last(),
                    Some(TokenTree::Ident(word)) if word == "use" || word == "crate"
                );
                found.push(TokenPath {
                    path: SourcePath { segments, line: first.span().start().line },
                    is_import: follows_keyword || starts_with_separator(&tokens[next..]),
                });
            }
            _ => {}
        }
    }
    found
}

fn is_punctuation(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == character)
}

fn starts_with_separator(tokens: &[TokenTree]) -> bool {
    let [TokenTree::Punct(first), second, ..] = tokens else { return false };
    first.as_char() == ':' && first.spacing() == Spacing::Joint && is_punctuation(second, ':')
}

/// The two dots of a range do not count.
fn ends_with_dot(tokens: &[TokenTree]) -> bool {
    let [.., previous, last] = tokens else { return false };
    is_punctuation(last, '.') && !is_punctuation(previous, '.')
}
