"""The pieces of a C++ toolchain's configuration.

Rulesets build these while they load. Only a build looks inside, so here they just hold their arguments.
"""

_Piece = provider(doc = "A piece of a C++ toolchain's configuration.")

def _constructor(type_name, *fields):
    return lambda *args, **kwargs: _Piece(type_name = type_name, **dict(zip(fields, args), **kwargs))

action_config = _constructor("action_config", "action_name", "enabled", "tools", "flag_sets", "implies")
artifact_name_pattern = _constructor("artifact_name_pattern", "category_name", "prefix", "extension")
env_entry = _constructor("env_entry", "key", "value")
env_set = _constructor("env_set", "actions", "env_entries", "with_features")
feature = _constructor("feature", "name", "enabled", "flag_sets", "env_sets", "requires", "implies", "provides")
feature_set = _constructor("feature_set", "features")
flag_group = _constructor("flag_group", "flags", "flag_groups", "iterate_over")
flag_set = _constructor("flag_set", "actions", "with_features", "flag_groups")
make_variable = _constructor("make_variable", "name", "value")
tool = _constructor("tool", "path", "with_features", "execution_requirements", "tool")
tool_path = _constructor("tool_path", "name", "path")
variable_with_value = _constructor("variable_with_value", "name", "value")
with_feature_set = _constructor("with_feature_set", "features", "not_features")

ActionConfigInfo = _Piece
ArtifactNamePatternInfo = _Piece
EnvEntryInfo = _Piece
EnvSetInfo = _Piece
FeatureInfo = _Piece
FeatureSetInfo = _Piece
FlagGroupInfo = _Piece
FlagSetInfo = _Piece
MakeVariableInfo = _Piece
ToolInfo = _Piece
ToolPathInfo = _Piece
VariableWithValueInfo = _Piece
WithFeatureSetInfo = _Piece
