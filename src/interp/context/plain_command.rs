//! Tells the shell commands whose effect no variable can change.

/// No variable changes what these write.
const PLAIN_PROGRAMS: [&str; 8] = ["chmod", "echo", "ln", "mkdir", "mv", "rm", "rmdir", "true"];

/// It errs only one way: a separator within quotes makes a plain command look like any other.
pub(super) fn reads_no_variable(command: &str) -> bool {
    // The locale decides what a range matches, and in which order a pattern's matches come.
    let may_expand = command.contains(['$', '`', '(', '~', '[']);
    let is_plain = |part: &str| {
        let Some(program) = part.split([' ', '\t']).find(|word| !word.is_empty()) else { return true };
        PLAIN_PROGRAMS.contains(&program)
            && (["chmod", "rm"].contains(&program) || !part.contains(['*', '?']))
    };
    !may_expand && command.split([';', '&', '|', '\n']).all(is_plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_commands_that_cannot_see_a_variable_are_plain() {
        for plain in ["echo >> BUILD", "rm -rf docs/* && mv a b", "chmod +x a; mkdir -p b\n"] {
            assert!(reads_no_variable(plain), "{plain}");
        }
        let others =
            ["printenv A", "echo $A", "echo `id`", "echo ~", "rm a; ./b", "A=1 rm a", "echo *", "echo a|sh"];
        for other in others {
            assert!(!reads_no_variable(other), "{other}");
        }
    }
}
