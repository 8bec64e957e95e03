alias(
    name = "greeting",
    actual = "@hello//:greeting.txt",
)
