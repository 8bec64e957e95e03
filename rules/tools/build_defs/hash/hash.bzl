"""What build rules use to hash a file."""

load("//tools/private:unavailable.bzl", "build_only")

sha256 = build_only("sha256")

# The attribute that a rule which calls `sha256` must have.
tools = {"sha256": attr.label(default = Label(":sha256"), executable = True, cfg = "exec", allow_files = True)}
