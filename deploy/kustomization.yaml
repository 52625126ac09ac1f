apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: exeat
resources:
  - kubernetes/namespace.yaml
  - kubernetes/network-policy.yaml
  - kubernetes/proxy.yaml
  - kubernetes/agent.yaml
images:
  # Name the image that you built and pushed.
  - {name: exeat, newName: exeat, newTag: 0.2.0}
configMapGenerator:
  - name: exeat-policy
    files: [policy/exeat.yaml]
    # The proxy reloads a changed policy, so the name need not change to restart it.
    options: {disableNameSuffixHash: true}
  - name: agent-env
    envs: [agent.env]
replacements:
  - source: {kind: Service, name: exeat, fieldPath: spec.clusterIP}
    targets:
      - select: {kind: Job, name: agent}
        fieldPaths: [spec.template.spec.hostAliases.0.ip]
