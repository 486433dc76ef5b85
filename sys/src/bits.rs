//! Iteration over the bits of a word.

/// The positions of the bits that are set in `word`, lowest first.
pub fn set_bits(word: impl Into<u128>) -> impl Iterator<Item = usize> {
    let mut word = word.into();
    std::iter::from_fn(move || {
        if word == 0 {
            return None;
        }
        let lowest = word.trailing_zeros();
        word &= word - 1;
        Some(lowest as usize)
    })
}
