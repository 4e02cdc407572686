// Refuses some destination ports.
#include <p4k/net.p4>
#include "policy.p4"

NET_MAIN(Policy());
