"""Decisions that rest on a model's results: `check`, `size`, `sweep` and `optimize`.

The commands are built on `search`, which is built on `core`. They return data, which `qcli.render`
turns into pages. The sentences that are themselves released JSON fields (`note`, `description`,
`warnings`) are in each command's `messages` module and in `core.wording`.
"""
