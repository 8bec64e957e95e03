load(":rule.bzl", "kinds")

def _impl(ctx):
    tag = ctx.modules[0].tags.tag[0]
    kinds(name = "sibling", tags = ["b", "a"])
    kinds(name = "reader", reads = True)
    kinds(name = "defaults", text = None, file = None, flag = True, files = [])
    kinds(
        name = "everything",
        texts = tag.texts,
        text = ctx.read(tag.file) + ctx.getenv("READ"),
        numbers = (1, -1, 1 << 20),
        files = [tag.file, "@sibling//:BUILD", ":BUILD"],
        table = {"z": "1", "a": ""},
        lists = {"z": ["1", "2"], "a": []},
        by_label = {"//:data": "1", "@sibling//:BUILD": "2"},
        of_labels = {"z": "//:data", "a": Label("@alias//:BUILD")},
        number = tag.number,
    )

ext = module_extension(_impl, tag_classes = {
    "tag": tag_class({"file": attr.label(), "number": attr.int(), "texts": attr.string_list()}),
})
