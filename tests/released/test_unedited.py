"""What a release left is evidence: where a test of it fails, mend the package.

A new release adds a folder of its own, and its lines in SHA256SUMS.
"""

import hashlib
from pathlib import Path

TESTS = Path(__file__).parents[1]
KEPT = ["*/format_*.eop", "*/format_*/**/*", "released/v*/**/*"]


def test_nothing_that_a_release_left_is_edited_or_dropped():
    lines = (TESTS / "released" / "SHA256SUMS").read_text().splitlines()
    listed = {name: checksum for checksum, name in map(str.split, lines)}
    found = {
        path.relative_to(TESTS).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for pattern in KEPT
        for path in TESTS.glob(pattern)
        if path.is_file() and path.suffix != ".pyc" and not path.name.startswith(".")
    }
    assert found == listed
