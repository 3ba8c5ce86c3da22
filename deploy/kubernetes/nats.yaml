apiVersion: apps/v1
kind: StatefulSet
metadata: {name: nats}
spec:
  replicas: 3
  serviceName: nats-routes
  # A node is ready only once it has found the others.
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: nats}}
  template:
    metadata: {labels: {app: nats, tier: server}}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - {topologyKey: kubernetes.io/hostname, labelSelector: {matchLabels: {app: nats}}}
      volumes:
        - name: config
          projected:
            sources:
              - configMap: {name: nats}
              - configMap: {name: nats-users, items: [{key: users.conf, path: users/users.conf}]}
      containers:
        - name: nats
          image: nats:2.15-alpine
          command: [nats-server, --config, /etc/nats/nats.conf]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NATS_ROUTE_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_ROUTE_PASSWORD}}
            - name: NATS_PASSWORD_WS_GATEWAY
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_WS_GATEWAY}}
            - name: NATS_PASSWORD_HEARTBEAT
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_HEARTBEAT}}
            - name: NATS_PASSWORD_LOG_KEEPER
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_LOG_KEEPER}}
            - name: NATS_PASSWORD_APP_LIFECYCLE
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_APP_LIFECYCLE}}
            - name: NATS_PASSWORD_TASK_RUNNER
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_TASK_RUNNER}}
            - name: NATS_PASSWORD_SNAPSHOT_CONTROLLER
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_SNAPSHOT_CONTROLLER}}
            - name: NATS_PASSWORD_ORPHAN_SWEEPER
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_ORPHAN_SWEEPER}}
            - name: NATS_PASSWORD_KEEPALIVE_MANAGER
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_KEEPALIVE_MANAGER}}
            - name: NATS_PASSWORD_WOLF_HEALTH
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_WOLF_HEALTH}}
            - name: NATS_PASSWORD_HOLDFAST
              valueFrom: {secretKeyRef: {name: secrets, key: NATS_PASSWORD_HOLDFAST}}
            - {name: ROUTE_0, value: '"nats://route:$(NATS_ROUTE_PASSWORD)@nats-0.nats-routes:6222"'}
            - {name: ROUTE_1, value: '"nats://route:$(NATS_ROUTE_PASSWORD)@nats-1.nats-routes:6222"'}
            - {name: ROUTE_2, value: '"nats://route:$(NATS_ROUTE_PASSWORD)@nats-2.nats-routes:6222"'}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: data, mountPath: /data}
          startupProbe: {httpGet: {path: /healthz, port: 8222}, failureThreshold: 90}
          readinessProbe: {httpGet: {path: "/healthz?js-server-only=true", port: 8222}}
          # Only the whole check sees a stream that has stopped writing after a full disk, which takes a restart.
          livenessProbe: {httpGet: {path: /healthz, port: 8222}, periodSeconds: 30, failureThreshold: 20}
          # It hands its streams and clients over before it stops. Its exit ends the sleep, so expect a FailedPreStopHook event.
          lifecycle: {preStop: {exec: {command: [sh, -c, "kill -USR2 1 && sleep 35"]}}}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 10Gi}}}
---
apiVersion: v1
kind: Service
metadata: {name: nats}
spec:
  selector: {app: nats}
  ports:
    - {port: 4222}
---
apiVersion: v1
kind: Service
metadata: {name: nats-routes}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: nats}
  ports:
    - {port: 6222}
