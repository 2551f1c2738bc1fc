//! The client against real headers, and against scripted peers for what Bitcoin Core never does.

mod conversations;
mod messages;
mod mock;
mod real_headers;
mod rig;
mod rules;
mod settings;
mod sockets;
