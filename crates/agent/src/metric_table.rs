//! Declares each metric once, so that none can be counted and yet not be served.

/// Defines a struct whose `register_listed` serves each metric under its field's name, with the
/// help text beside it. The fields after `with` are left to the caller.
macro_rules! metrics {
    (
        struct $name:ident { $($metric:ident: $kind:ty = $help:literal,)+ }
        with { $($(#[$doc:meta])* $field:ident: $type:ty,)+ }
    ) => {
        #[derive(Debug, Default)]
        pub(crate) struct $name {
            $(pub(crate) $metric: $kind,)+
            $($(#[$doc])* pub(crate) $field: $type,)+
        }

        impl $name {
            fn register_listed(&self, registry: &mut prometheus_client::registry::Registry) {
                $(registry.register(stringify!($metric), $help, self.$metric.clone());)+
            }
        }
    };
}

pub(crate) use metrics;
