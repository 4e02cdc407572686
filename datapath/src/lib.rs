//! Makes the kernel's programs and maps equal a desired state.
