//! `${NAME}` in a sink's settings.

/// A text with its variables filled in.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Expanded {
    pub text: String,
    /// The variables that are not set. They stay in the text as they were written.
    pub missing: Vec<String>,
}

/// Any other `$` stays as it is, and so does whatever a value holds.
pub fn expand(mut rest: &str, value_of: impl Fn(&str) -> Option<String>) -> Expanded {
    let mut expanded = Expanded::default();
    while let Some((before, after)) = rest.split_once("${") {
        expanded.text += before;
        rest = after;
        let Some((name, behind)) = after.split_once('}').filter(|(name, _)| is_name(name)) else {
            expanded.text += "${";
            continue;
        };
        rest = behind;
        expanded.text += &value_of(name).unwrap_or_else(|| {
            expanded.missing.push(name.to_owned());
            format!("${{{name}}}")
        });
    }
    expanded.text += rest;
    expanded
}

fn is_name(text: &str) -> bool {
    text.starts_with(|first: char| !first.is_ascii_digit())
        && text.chars().all(|it| it.is_ascii_alphanumeric() || it == '_')
}

/// `text` with the process's variables in it. One that is not set is an error.
pub fn expand_all(text: &str) -> Result<String, String> {
    let Expanded { text, missing } = expand(text, variable);
    missing.first().map_or(Ok(text), |name| Err(not_set(name)))
}

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

pub fn not_set(name: &str) -> String {
    format!("the variable {name} is not set")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_in_braces_is_a_variable() {
        let value_of = |name: &str| (name == "A").then(|| "${A}1".to_owned());
        let expanded = expand("$A ${A} $${A} ${} ${1} ${a b} ${${A} ${B_2} ${A", value_of);
        assert_eq!(expanded.text, "$A ${A}1 $${A}1 ${} ${1} ${a b} ${${A}1 ${B_2} ${A");
        assert_eq!(expanded.missing, ["B_2"]);
    }
}
