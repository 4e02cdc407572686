# Teaches Argo CD the health of p4k's resources. Merge `data` into your argocd-cm.
apiVersion: v1
kind: ConfigMap
metadata:
  name: argocd-cm
data:
  resource.customizations.health.p4k.dev_P4Pipeline: &health |
    local health = {status = "Progressing", message = "Waiting for the p4k operator"}
    local status = obj.status
    if status == nil or status.conditions == nil or status.observedGeneration ~= obj.metadata.generation then
      return health
    end
    for _, condition in ipairs(status.conditions) do
      if condition.type == "Stalled" and condition.status == "True" then
        return {status = "Degraded", message = condition.message}
      end
      if condition.type == "Ready" then
        health.message = condition.message
        if condition.status == "True" then
          health.status = "Healthy"
        end
      end
    end
    return health
  resource.customizations.health.p4k.dev_TableEntry: *health
  resource.customizations.health.p4k.dev_CloneSession: *health
  resource.customizations.health.p4k.dev_MulticastGroup: *health
  resource.customizations.health.p4k.dev_ActionProfile: *health
  resource.customizations.health.p4k.dev_ValueSet: *health
  resource.customizations.health.p4k.dev_Meter: *health
  resource.customizations.health.p4k.dev_Register: *health
