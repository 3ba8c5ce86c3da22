# docs/deploying.md is the guide, and says how far these manifests are tested.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: holdfast
resources: [../nats, namespace.yaml, nats.yaml, redis.yaml, migrate.yaml, services.yaml, scaling.yaml, network.yaml]
patches:
  - {path: service.yaml, target: {kind: Deployment, labelSelector: tier=service}}
  - {path: gateway.yaml}
configMapGenerator:
  - {name: settings, files: [holdfast.toml]}
  - {name: nats, files: [nats.conf]}
secretGenerator:
  # From `../secrets secrets.env`, with POSTGRES_URL added.
  - {name: secrets, envs: [secrets.env]}
images:
  - {name: holdfast/holdfast, newName: holdfast/holdfast, newTag: 0.2.0}
  - {name: holdfast/ws-gateway, newName: holdfast/ws-gateway, newTag: 0.2.0}
  - {name: holdfast/heartbeat, newName: holdfast/heartbeat, newTag: 0.2.0}
  - {name: holdfast/log-keeper, newName: holdfast/log-keeper, newTag: 0.2.0}
  - {name: holdfast/app-lifecycle, newName: holdfast/app-lifecycle, newTag: 0.2.0}
  - {name: holdfast/task-runner, newName: holdfast/task-runner, newTag: 0.2.0}
  - {name: holdfast/snapshot-controller, newName: holdfast/snapshot-controller, newTag: 0.2.0}
  - {name: holdfast/orphan-sweeper, newName: holdfast/orphan-sweeper, newTag: 0.2.0}
  - {name: holdfast/keepalive-manager, newName: holdfast/keepalive-manager, newTag: 0.2.0}
  - {name: holdfast/wolf-health, newName: holdfast/wolf-health, newTag: 0.2.0}
