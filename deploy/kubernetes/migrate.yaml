# Services migrate as they start, too. This shows a failing migration in one place, and then removes
# itself, since a Job cannot be changed.
apiVersion: batch/v1
kind: Job
metadata: {name: migrate}
spec:
  ttlSecondsAfterFinished: 120
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: migrate
          image: holdfast/holdfast
          args: [migrate]
          env:
            - name: HOLDFAST_POSTGRES__URL
              valueFrom: {secretKeyRef: {name: secrets, key: POSTGRES_URL}}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
