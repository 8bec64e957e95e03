"""A JDK on this machine, with the rules of rules_java."""

load(
    "@rules_java//toolchains:local_java_repository.bzl",
    _local_java_repository = "local_java_repository",
    _local_java_runtime = "local_java_runtime",
)

local_java_repository = _local_java_repository
local_java_runtime = _local_java_runtime
