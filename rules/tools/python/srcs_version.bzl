"""An aspect that older releases of rules_python load."""

load("//tools/private:unavailable.bzl", "build_only")

find_requirements = build_only("find_requirements")
