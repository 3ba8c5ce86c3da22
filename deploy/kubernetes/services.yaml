# What differs between the services. service.yaml has the rest.
apiVersion: apps/v1
kind: Deployment
metadata: {name: ws-gateway, labels: {tier: service}}
spec:
  selector: {matchLabels: {app: ws-gateway}}
  template:
    metadata: {labels: {app: ws-gateway}}
    spec:
      containers:
        - name: service
          image: holdfast/ws-gateway
          env:
            - name: NATS_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_WS_GATEWAY}}
            - name: HOLDFAST_NATS__URL
              value: nats://ws-gateway:$(NATS_PASSWORD)@nats
            - name: HOLDFAST_GATEWAY__LISTEN
              value: 0.0.0.0:7700
            - name: HOLDFAST_GATEWAY__METRICS_LISTEN
              value: 0.0.0.0:7790
            - name: HOLDFAST_AUTH__SIGNING_KEY
              valueFrom: {secretKeyRef: {name: secrets, key: SIGNING_KEY}}
            - name: HOLDFAST_AUTH__ACCEPTED_KEYS
              valueFrom: {secretKeyRef: {name: secrets, key: ACCEPTED_KEYS, optional: true}}
            - name: HOLDFAST_LOBBIES__PIN_KEY
              valueFrom: {secretKeyRef: {name: secrets, key: PIN_KEY}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: heartbeat, labels: {tier: service}}
spec:
  replicas: 2
  selector: {matchLabels: {app: heartbeat}}
  template:
    metadata: {labels: {app: heartbeat}}
    spec:
      containers:
        - name: service
          image: holdfast/heartbeat
          env:
            - name: NATS_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_HEARTBEAT}}
            - name: HOLDFAST_NATS__URL
              value: nats://heartbeat:$(NATS_PASSWORD)@nats
            - name: HOLDFAST_HEARTBEAT__LISTEN
              value: 0.0.0.0:7790
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: log-keeper, labels: {tier: service}}
spec:
  replicas: 2
  selector: {matchLabels: {app: log-keeper}}
  template:
    metadata: {labels: {app: log-keeper}}
    spec:
      containers:
        - name: service
          image: holdfast/log-keeper
          env:
            - name: NATS_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_LOG_KEEPER}}
            - name: HOLDFAST_NATS__URL
              value: nats://log-keeper:$(NATS_PASSWORD)@nats
            - name: HOLDFAST_LOG__LISTEN
              value: 0.0.0.0:7790
            - name: HOLDFAST_LOBBIES__PIN_KEY
              valueFrom: {secretKeyRef: {name: secrets, key: PIN_KEY}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: app-lifecycle, labels: {tier: service}}
spec:
  selector: {matchLabels: {app: app-lifecycle}}
  template:
    metadata: {labels: {app: app-lifecycle}}
    spec:
      containers:
        - name: service
          image: holdfast/app-lifecycle
          env:
            - name: NATS_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_APP_LIFECYCLE}}
            - name: HOLDFAST_NATS__URL
              value: nats://app-lifecycle:$(NATS_PASSWORD)@nats
            - name: HOLDFAST_APPS__LISTEN
              value: 0.0.0.0:7790
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: task-runner, labels: {tier: service}}
spec:
  selector: {matchLabels: {app: task-runner}}
  template:
    metadata: {labels: {app: task-runner}}
    spec:
      containers:
        - name: service
          image: holdfast/task-runner
          env:
            - name: NATS_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_TASK_RUNNER}}
            - name: HOLDFAST_NATS__URL
              value: nats://task-runner:$(NATS_PASSWORD)@nats
            - name: HOLDFAST_TASKS__LISTEN
              value: 0.0.0.0:7790
            - name: HOLDFAST_LOBBIES__PIN_KEY
              valueFrom: {secretKeyRef: {name: secrets, key: PIN_KEY}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: snapshot-controller, labels: {tier: service}}
spec:
  replicas: 2
  selector: {matchLabels: {app: snapshot-controller}}
  template:
    metadata: {labels: {app: snapshot-controller}}
    spec:
      containers:
        - name: service
          image: holdfast/snapshot-controller
          env:
            - name: NATS_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_SNAPSHOT_CONTROLLER}}
            - name: HOLDFAST_NATS__URL
              value: nats://snapshot-controller:$(NATS_PASSWORD)@nats
            - name: HOLDFAST_SANDBOXES__LISTEN
              value: 0.0.0.0:7790
            - name: HOLDFAST_LOBBIES__PIN_KEY
              valueFrom: {secretKeyRef: {name: secrets, key: PIN_KEY}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: orphan-sweeper, labels: {tier: service}}
spec:
  replicas: 2
  selector: {matchLabels: {app: orphan-sweeper}}
  template:
    metadata: {labels: {app: orphan-sweeper}}
    spec:
      containers:
        - name: service
          image: holdfast/orphan-sweeper
          env:
            - name: NATS_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_ORPHAN_SWEEPER}}
            - name: HOLDFAST_NATS__URL
              value: nats://orphan-sweeper:$(NATS_PASSWORD)@nats
            - name: HOLDFAST_SWEEPER__LISTEN
              value: 0.0.0.0:7790
            - name: HOLDFAST_LOBBIES__PIN_KEY
              valueFrom: {secretKeyRef: {name: secrets, key: PIN_KEY}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: keepalive-manager, labels: {tier: service}}
spec:
  replicas: 2
  selector: {matchLabels: {app: keepalive-manager}}
  template:
    metadata: {labels: {app: keepalive-manager}}
    spec:
      containers:
        - name: service
          image: holdfast/keepalive-manager
          env:
            - name: NATS_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_KEEPALIVE_MANAGER}}
            - name: HOLDFAST_NATS__URL
              value: nats://keepalive-manager:$(NATS_PASSWORD)@nats
            - name: HOLDFAST_LOBBIES__LISTEN
              value: 0.0.0.0:7790
            - name: HOLDFAST_LOBBIES__PIN_KEY
              valueFrom: {secretKeyRef: {name: secrets, key: PIN_KEY}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: wolf-health, labels: {tier: service}}
spec:
  replicas: 2
  selector: {matchLabels: {app: wolf-health}}
  template:
    metadata: {labels: {app: wolf-health}}
    spec:
      containers:
        - name: service
          image: holdfast/wolf-health
          env:
            - name: NATS_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_WOLF_HEALTH}}
            - name: HOLDFAST_NATS__URL
              value: nats://wolf-health:$(NATS_PASSWORD)@nats
            - name: HOLDFAST_WOLF__LISTEN
              value: 0.0.0.0:7790
