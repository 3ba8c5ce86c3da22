# Laid over each Deployment of services.yaml.
apiVersion: apps/v1
kind: Deployment
metadata: {name: any}
spec:
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  template:
    metadata: {labels: {tier: service}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {tier: service}}
          matchLabelKeys: [app]
      volumes:
        - {name: settings, configMap: {name: settings}}
      containers:
        - name: service
          env:
            - {name: HOLDFAST_CONFIG, value: /etc/holdfast/holdfast.toml}
            - name: HOLDFAST_POSTGRES__URL
              valueFrom: {secretKeyRef: {name: secrets, key: POSTGRES_URL}}
            - name: REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: secrets, key: REDIS_PASSWORD}}
            - {name: HOLDFAST_REDIS__URL, value: "redis://:$(REDIS_PASSWORD)@redis"}
          ports:
            - {name: metrics, containerPort: 7790}
          volumeMounts:
            - {name: settings, mountPath: /etc/holdfast, readOnly: true}
          readinessProbe: {httpGet: {path: /readyz, port: 7790}, periodSeconds: 5, timeoutSeconds: 3}
          livenessProbe: {httpGet: {path: /healthz, port: 7790}, periodSeconds: 10, timeoutSeconds: 3}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
