load(":constants.bzl", "DATA")
load("@//:constants.bzl", AGAIN = "DATA")

def _impl(ctx):
    ctx.file("BUILD")
    if ctx.attr.reads:
        folder = ctx.path(AGAIN).dirname.get_child("folder")
        ctx.watch_tree(folder)
        ctx.watch(folder)
        ctx.watch("/no such/file")
        ctx.file("out", "%s %s" % (len(folder.readdir()), ctx.read(DATA)))
        ctx.file("variables", ctx.getenv("READ") + ctx.getenv("UNSET", ""))
        ctx.file("other", ctx.read(Label("@alias//:BUILD")))

kinds = repository_rule(
    _impl,
    configure = True,
    environ = ["UNSET", "DECLARED", "DECLARED"],
    attrs = {
        "reads": attr.bool(),
        "text": attr.string(default = "default"),
        "flag": attr.bool(default = True),
        "number": attr.int(),
        "file": attr.label(),
        "texts": attr.string_list(default = ["z", "a"]),
        "numbers": attr.int_list(),
        "files": attr.label_list(),
        "table": attr.string_dict(),
        "lists": attr.string_list_dict(),
        "by_label": attr.label_keyed_string_dict(),
        "of_labels": attr.string_keyed_label_dict(),
        "_private": attr.label(default = "@alias//:BUILD"),
    },
)

# This comes after the rule, so it is none of the rule's names.
LATE = Label("@reader//:BUILD")
