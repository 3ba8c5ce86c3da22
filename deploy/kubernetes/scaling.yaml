# Replicas own nothing, so any of them can come and go.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {name: ws-gateway}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: ws-gateway}
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - {type: Resource, resource: {name: cpu, target: {type: Utilization, averageUtilization: 70}}}
    # Idle links cost memory and next to no CPU.
    - {type: Resource, resource: {name: memory, target: {type: Utilization, averageUtilization: 70}}}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {name: task-runner}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: task-runner}
  minReplicas: 2
  maxReplicas: 6
  metrics:
    - {type: Resource, resource: {name: cpu, target: {type: Utilization, averageUtilization: 70}}}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {name: app-lifecycle}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: app-lifecycle}
  minReplicas: 2
  maxReplicas: 6
  metrics:
    - {type: Resource, resource: {name: cpu, target: {type: Utilization, averageUtilization: 70}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: nats}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: nats}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: ws-gateway}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: ws-gateway}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: heartbeat}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: heartbeat}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: log-keeper}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: log-keeper}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: app-lifecycle}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: app-lifecycle}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: task-runner}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: task-runner}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: snapshot-controller}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: snapshot-controller}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: orphan-sweeper}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: orphan-sweeper}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: keepalive-manager}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: keepalive-manager}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: wolf-health}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: wolf-health}}}
