"""Recognise what a checkout or a download leaves in place of the file that was wanted."""

import re

_PLACEHOLDERS = {
    rb"version https://git-lfs\.": "a Git LFS pointer, not the data; fetch that with git lfs pull",
    rb"/annex/objects/": "a git-annex pointer, not the data; fetch that with git annex get",
    rb"(?i)\s*<(!doctype )?html": "a web page, not the data; download the raw file",
}


def refuse_placeholder(head: bytes) -> None:
    for mark, description in _PLACEHOLDERS.items():
        if re.match(mark, head):
            raise ValueError(f"it is {description}")
