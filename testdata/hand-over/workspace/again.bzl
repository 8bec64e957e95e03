load("@main//:rule.bzl", "kinds")

renamed = kinds
