def _sample(ctx):
    ctx.download(
        "https://example.com/file.txt",
        "download",
        sha256 = "30031a9831674dd684c3817399acebc88a116ce5a7a3fbc0cf34d92521a534e6",
        canonical_id = "sample",
    )
    ctx.file("deep/data", ctx.read(Label("//:data")), executable = False)
    ctx.file("variable", ctx.getenv("SAMPLE", "unset"))
    ctx.file("large", "x" * 65536)
    ctx.symlink("deep/data", "link")
    folder = ctx.path(Label("//:BUILD")).dirname.get_child("folder")
    folder.readdir(watch = "yes")
    ctx.watch_tree(folder)
    return ctx.repo_metadata(reproducible = True)

sample = repository_rule(_sample)
