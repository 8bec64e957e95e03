repo = repository_rule(lambda ctx: ctx.file("x", ctx.attr.token), attrs = {"token": attr.string()})

def _impl(ctx):
    repo(name = "foo", token = ctx.os.environ["TOKEN"])
    return ctx.extension_metadata(reproducible = True)

ext = module_extension(_impl)
