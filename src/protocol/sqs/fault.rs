//! Errors, as Amazon words them.

use serde_json::{Value, json};
use strum::IntoStaticStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr)]
pub enum Code {
    AccessDenied,
    BatchEntryIdsNotDistinct,
    EmptyBatchRequest,
    IncompleteSignature,
    InternalError,
    InvalidAction,
    InvalidAttributeName,
    InvalidAttributeValue,
    InvalidBatchEntryId,
    InvalidClientTokenId,
    InvalidParameterValue,
    MessageNotInflight,
    MissingParameter,
    QueueDoesNotExist,
    QueueNameExists,
    ReceiptHandleIsInvalid,
    RequestExpired,
    RequestThrottled,
    ResourceNotFoundException,
    ServiceUnavailable,
    SignatureDoesNotMatch,
    TooManyEntriesInBatchRequest,
    UnsupportedOperation,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub code: Code,
    pub message: String,
}

impl Code {
    pub fn because(self, message: impl ToString) -> Fault {
        Fault { code: self, message: message.to_string() }
    }

    /// Its name in the protocol before JSON, by which SDKs still go.
    fn query_name(self) -> String {
        let name = <&str>::from(self);
        match self {
            Self::QueueDoesNotExist => "AWS.SimpleQueueService.NonExistentQueue".to_owned(),
            Self::QueueNameExists => "QueueAlreadyExists".to_owned(),
            Self::BatchEntryIdsNotDistinct
            | Self::EmptyBatchRequest
            | Self::InvalidBatchEntryId
            | Self::MessageNotInflight
            | Self::TooManyEntriesInBatchRequest
            | Self::UnsupportedOperation => format!("AWS.SimpleQueueService.{name}"),
            _ => name.to_owned(),
        }
    }

    pub fn status(self) -> u16 {
        match self {
            Self::AccessDenied
            | Self::InvalidClientTokenId
            | Self::RequestExpired
            | Self::SignatureDoesNotMatch => 403,
            Self::RequestThrottled => 429,
            Self::InternalError => 500,
            Self::ServiceUnavailable => 503,
            _ => 400,
        }
    }

    /// Whether trying again would not help.
    fn blames_sender(self) -> bool {
        self.status() < 429
    }
}

impl Fault {
    pub fn to_json(&self) -> Value {
        let kind = format!("com.amazonaws.sqs#{}", <&str>::from(self.code));
        json!({ "__type": kind, "message": self.message })
    }

    /// The value of the field `x-amzn-query-error`.
    pub fn query_error(&self) -> String {
        let side = if self.code.blames_sender() { "Sender" } else { "Receiver" };
        format!("{};{side}", self.code.query_name())
    }

    /// As an item of a batch's `Failed`.
    pub fn of_entry(&self, id: &str) -> Value {
        json!({ "Id": id, "SenderFault": self.code.blames_sender(), "Code": self.code.query_name(), "Message": self.message })
    }
}
