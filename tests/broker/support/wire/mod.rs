//! A small client for each protocol. Each derefs to [`Client`](super::Client) for raw bytes.

/// Declares a client that is nothing but a socket to one kind of listener.
macro_rules! client {
    ($name:ident, $kind:ident) => {
        pub struct $name(crate::support::Client);

        impl crate::support::Site {
            #[track_caller]
            pub fn $kind(&self) -> $name {
                $name(self.connect(stringify!($kind)))
            }
        }

        impl std::ops::Deref for $name {
            type Target = crate::support::Client;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        impl std::ops::DerefMut for $name {
            fn deref_mut(&mut self) -> &mut Self::Target {
                &mut self.0
            }
        }
    };
}

mod any_queue;
pub mod forward;
pub mod http;
pub mod http2;
pub mod lineup;
pub mod minimonkey;
pub mod msglite;
pub mod queued;
pub mod redis;
pub mod sqs;
pub mod tinymq;

pub use any_queue::QueueProtocol;
