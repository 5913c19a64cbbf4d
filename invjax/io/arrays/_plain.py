"""Whether a block of text is nothing but lines of plain numbers.

A regular expression would take longer than SciPy takes to parse the numbers. So every line is
matched at once, by parallel bit streams (Cameron et al., PACT 2014). A class of characters is a
mask with one bit for each byte. Another mask holds one cursor in each line. A shift moves the
cursors by one byte, and an addition carries each through a whole run of a class.
"""

import functools

import numpy as np

Bits = np.ndarray


def is_plain(block: bytes, indices: int, has_value: bool) -> bool:
    """Whether each line is this many whole numbers, then perhaps one like `-1.5e+02`, and no more.

    The block must end with a line's end. A number that has no digit at all is left to the parser,
    which refuses it. A run of 64 digits or blanks may give False.
    """
    text = np.frombuffer(block, np.uint8)
    digit, end = _packed(text - ord("0") <= 9), _packed(text == ord("\n"))

    def any_of(characters: bytes) -> Bits:
        present = [_packed(text == code) for code in characters if code in block]
        return functools.reduce(np.bitwise_or, present) if present else np.zeros_like(end)

    blank, returns = any_of(b" \t"), any_of(b"\r")
    ending = returns | end
    separator = blank | ending
    at = _advanced(end)
    at[0] |= 1
    at = _through(at, blank)
    for _ in range(indices):
        at = _through(_through(at & digit, digit) & separator, blank)
    if has_value:
        sign = any_of(b"+-")
        at = _through(_over(at & ~ending, sign), digit)
        at = _through(_over(at, any_of(b".")), digit)
        exponent = at & any_of(b"eE")
        at = (at ^ exponent) | _through(_over(_advanced(exponent), sign) & digit, digit)
        at = _through(at, blank)
    # No step passes a line's end, so the cursor on each end is that line's own.
    return np.array_equal(_over(at, returns) & end, end)


def _packed(mask: np.ndarray) -> Bits:
    """In words of 64 bits, of which the lowest comes first."""
    packed = np.packbits(mask, bitorder="little")
    return np.concatenate([packed, np.zeros(-len(packed) % 8, np.uint8)]).view("<u8")


def _advanced(at: Bits) -> Bits:
    moved = at << 1
    moved[1:] |= at[:-1] >> 63
    return moved


def _over(at: Bits, optional: Bits) -> Bits:
    """The cursors, past one such character where there is one."""
    there = at & optional
    return (at ^ there) | _advanced(there)


def _through(at: Bits, run: Bits) -> Bits:
    """The cursors, past any number of such characters."""
    total = at + run
    total[1:] += total[:-1] < run[:-1]  # the carry from each word to the next
    return total & ~run
