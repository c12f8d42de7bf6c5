//! A stream's labels as one string, such as `{app="a \"b\"", env="x"}`.

use crate::model::Headers;

/// It stops after one more than a message may have, which is enough to have it rejected.
pub fn parse(text: &str) -> Option<Vec<(String, String)>> {
    let mut rest = text.trim().strip_prefix('{')?.strip_suffix('}')?.trim_start();
    let mut labels = Vec::new();
    while !rest.is_empty() && labels.len() <= Headers::MAX_COUNT {
        let name = match rest.starts_with('"') {
            true => unquote(&mut rest)?,
            false => {
                let name;
                (name, rest) = rest.split_at(rest.find('=')?);
                name.trim_end().to_owned()
            }
        };
        rest = rest.trim_start().strip_prefix('=')?.trim_start();
        labels.push((name, unquote(&mut rest)?));
        rest = rest.trim_start();
        if !rest.is_empty() {
            rest = rest.strip_prefix(',')?.trim_start();
        }
    }
    Some(labels)
}

/// Takes a string as Go quotes it off the start of `rest`.
fn unquote(rest: &mut &str) -> Option<String> {
    *rest = rest.strip_prefix('"')?;
    let mut bytes = Vec::new();
    loop {
        let (plain, special) = rest.split_at(rest.find(['"', '\\'])?);
        bytes.extend_from_slice(plain.as_bytes());
        *rest = &special[1..];
        if special.starts_with('"') {
            return Some(String::from_utf8_lossy(&bytes).into_owned());
        }
        let mut after = rest.chars();
        let escape = after.next()?;
        *rest = after.as_str();
        let mut number = |digits| {
            let hex;
            (hex, *rest) = rest.split_at_checked(digits)?;
            u32::from_str_radix(hex, 16).ok()
        };
        let character = match escape {
            'x' => {
                bytes.push(number(2)?.try_into().ok()?);
                continue;
            }
            'u' => char::from_u32(number(4)?)?,
            'U' => char::from_u32(number(8)?)?,
            '"' | '\\' => escape,
            _ if let Some(at) = "abfnrtv".find(escape) => char::from(b"\x07\x08\x0c\n\r\t\x0b"[at]),
            // Some senders do not escape at all, so this may be a Windows path.
            _ => {
                bytes.push(b'\\');
                escape
            }
        };
        bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn quotes_escapes_and_blanks() {
        let labels =
            parse(r#" { app = "a \"b\", c=\"d\"" ,"k.8s"="\xc3\xa9\u00e9\n\\C:\Q",} "#).unwrap();
        let expected = [("app", r#"a "b", c="d""#), ("k.8s", "éé\n\\C:\\Q")];
        assert_eq!(crate::protocol::loki::borrowed(&labels), expected);
        assert_eq!(parse("{}"), Some(Vec::new()));
        for broken in ["", "{a}", "{a=b}", r#"{a="b}"#, r#"{a="b" c="d"}"#, r#"{a="\x4"}"#] {
            assert_eq!(parse(broken), None, "{broken}");
        }
    }
}
