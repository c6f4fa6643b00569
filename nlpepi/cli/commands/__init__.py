"""One module a command, found by its file name.

A module has a docstring (the first line is its summary in ``nlpepi --help``),
``add_arguments(parser)``, ``run(args) -> exit status`` and, optionally, its ``ORDER`` in the help.
``nlpepi --help`` imports them all, so each imports the library inside ``run``.
"""
