//! Pods reach each other, through a tenant's pipeline, in each IP family that the cluster has.

#[test]
#[ignore = "needs a cluster"]
fn a_pipeline_filters_in_each_family() {
    crate::families::assert_filters_in_each_family();
}
