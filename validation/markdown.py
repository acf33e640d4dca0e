"""Tables and numbers in Markdown, and the blocks of a page that hold them."""

import re

import numpy as np


def table(header, *rows):
    def line(cells):
        padded = [*cells, *[""] * (len(header) - len(cells))]
        return "| " + " | ".join(map(str, padded)) + " |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def digits(value, count):
    """With `count` significant digits, trailing zeros among them, and no exponent."""
    exponent = int(f"{value:.{count - 1}e}".partition("e")[2])
    return minus(f"{value:.{max(count - 1 - exponent, 0)}f}")


def minus(number):
    return str(number).replace("-", "−")


def percent(share):
    return digits(100 * abs(share), 2) + "%"


def power_of_ten(value):
    """With one digit, as for a rounding error."""
    mantissa, exponent = f"{value:.0e}".split("e")
    return rf"${mantissa}\times10^{{{int(exponent)}}}$" if value else "0"


def orders(sizes, errors):
    """The slopes between neighbours on a log-log plot."""
    return np.diff(np.log(errors)) / np.diff(np.log(sizes))


def replace_block(page, name, text):
    """The page, with `text` between the two markers of the block `name`."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    block = re.compile(f"{re.escape(begin)}.*?{re.escape(end)}", re.DOTALL)
    page, count = block.subn(lambda _: f"{begin}\n\n{text}\n\n{end}", page)
    if count != 1:
        raise ValueError(f"The page needs the lines {begin} and {end}, once and in that order.")
    return page
