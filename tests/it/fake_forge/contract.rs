//! Checks traffic against GitHub's description of its API, as `.ci/github_contract.py` writes it.

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex};

use jsonschema::Validator;
use serde_json::{Value, json};

use super::Request;
use crate::tools::forge_data;

pub static CONTRACT: LazyLock<Contract> = LazyLock::new(|| Contract {
    document: forge_data("github-rest.json"),
    validators: Mutex::default(),
});

pub struct Contract {
    document: Value,
    validators: Mutex<HashMap<(String, Side), Validator>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Side {
    Request,
    /// The fake leaves out fields that nobody reads, but invents none.
    Response,
}

impl Contract {
    pub fn check_request(&self, request: &Request) -> Result<(), String> {
        let operation = self.operation(request)?;
        for (name, text) in &request.query {
            let parameter = (operation["parameters"].as_array().into_iter().flatten())
                .find(|parameter| parameter["in"] == "query" && parameter["name"] == **name)
                .ok_or(format!("no query parameter {name}"))?;
            let validate = |value| self.validate(&parameter["schema"], &value, Side::Request);
            validate(text.parse::<i64>().map_or(json!(text), Value::from))
                .or_else(|_| validate(json!(text)))?;
        }
        match (json_schema(&operation["requestBody"]), request.json()) {
            (Some(schema), Some(body)) => self.validate(schema, &body, Side::Request),
            (None, Some(_)) => Err("the operation takes no body".into()),
            (Some(schema), None) => self.validate(schema, &json!({}), Side::Request),
            (None, None) => Ok(()),
        }
    }

    pub fn check_success(&self, request: &Request, body: &Value) -> Result<(), String> {
        let schema =
            json_schema(&self.operation(request)?["response"]).ok_or("it has no response")?;
        self.validate(schema, body, Side::Response)
    }

    fn operation(&self, request: &Request) -> Result<&Value, String> {
        let segments = request.api_segments();
        let fits = |template: &str| {
            let parts: Vec<&str> = template.split('/').skip(1).collect();
            parts.len() == segments.len()
                && (parts.iter().zip(&segments))
                    .all(|(part, segment)| part.starts_with('{') || part == segment)
        };
        (self.document["paths"].as_object().unwrap().iter())
            .filter(|(template, _)| fits(template))
            .find_map(|(_, item)| item.get(request.method.to_lowercase()))
            .ok_or("no such operation".into())
    }

    fn resolve<'a>(&'a self, node: &'a Value) -> &'a Value {
        match node["$ref"].as_str() {
            Some(reference) => self.document.pointer(&reference[1..]).unwrap(),
            None => node,
        }
    }

    fn validate(&self, schema: &Value, value: &Value, side: Side) -> Result<(), String> {
        let mut validators = self.validators.lock().unwrap();
        let validator = validators
            .entry((schema.to_string(), side))
            .or_insert_with(|| jsonschema::draft4::new(&self.plain(schema, side)).unwrap());
        validator
            .validate(value)
            .map_err(|error| format!("{}: {error}", error.instance_path()))
    }

    /// The schema in a form in which an undeclared field is an error.
    fn plain(&self, schema: &Value, side: Side) -> Value {
        let schema = self.resolve(schema);
        let mut plain = json!({});
        for (keyword, value) in schema.as_object().unwrap() {
            match keyword.as_str() {
                "type" | "enum" | "maxLength" => plain[keyword] = value.clone(),
                "const" => plain["enum"] = json!([value]),
                "required" if side == Side::Request => plain[keyword] = value.clone(),
                "items" => plain[keyword] = self.plain(value, side),
                "oneOf" | "anyOf" => {
                    let choices = value.as_array().unwrap().iter();
                    plain["anyOf"] = choices.map(|choice| self.plain(choice, side)).collect();
                }
                "properties" => {
                    let fields = value.as_object().unwrap().iter();
                    let fields = fields.map(|(name, field)| (name, self.plain(field, side)));
                    plain[keyword] = fields.collect();
                    plain["additionalProperties"] = (schema["additionalProperties"] == true).into();
                }
                _ => {}
            }
        }
        plain
    }
}

fn json_schema(message: &Value) -> Option<&Value> {
    message.pointer("/content/application~1json/schema")
}

#[test]
fn requests_outside_the_contract_are_caught() {
    let check = |path: &str, body: Value| {
        CONTRACT.check_request(&Request {
            method: "POST".into(),
            path: format!("{}/repos/a/b/{path}", super::github::API_ROOT),
            body: body.to_string().into(),
            ..Request::default()
        })
    };
    assert_eq!(check("pulls", json!({"head": "a", "base": "b"})), Ok(()));
    assert!(check("pull", json!({"head": "a", "base": "b"})).is_err());
    assert!(check("pulls", json!({"head": "a"})).is_err());
    assert!(check("pulls", json!({"head": "a", "base": 1})).is_err());
    assert!(check("pulls", json!({"head": "a", "base": "b", "titel": ""})).is_err());
}
