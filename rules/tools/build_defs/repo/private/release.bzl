"""The emulated Bazel release, for the places where releases make different trees."""

_RELEASE = [int(number) for number in native.bazel_version.split(".")[:2]]

def release_is_at_least(major, minor = 0):
    return _RELEASE >= [major, minor]
