# Laid over service.yaml for the gateway.
apiVersion: apps/v1
kind: Deployment
metadata: {name: ws-gateway}
spec:
  template:
    spec:
      containers:
        - name: service
          ports:
            - {name: http, containerPort: 7700}
          readinessProbe: {httpGet: {port: 7700}}
          livenessProbe: {httpGet: {port: 7700}}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
