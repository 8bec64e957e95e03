"""A downloaded JDK, with the rule of rules_java."""

load(
    "@rules_java//toolchains:remote_java_repository.bzl",
    _remote_java_repository = "remote_java_repository",
)

remote_java_repository = _remote_java_repository
